"""Small files in the formats of Excel, Microsoft Project and Primavera."""

import io
from xml.sax.saxutils import escape

import openpyxl

WEEKDAYS = "".join(f"(0||{day}()((0||0(s|08:00|f|12:00)())(0||1(f|17:00|s|13:00)())))" for day in range(2, 7))
EVERY_DAY = "".join(f"(0||{day}()((0||0(s|08:00|f|16:00)())))" for day in range(1, 8))


def lines(text):
    """A table whose rows are separated by slashes."""
    return text.replace(" / ", "\n") + "\n"


def makespan(plan):
    return plan.times(plan.nominal)[1].max()


def finish(plan):
    return f"{plan.clock.moment(makespan(plan)):%Y-%m-%d %H:%M}"


def workbook(edit=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book)
    book.save(data := io.BytesIO())
    return data.getvalue()


def elements(**fields):
    """XML from keywords. A dict is an element with children, and a list repeats its element."""
    text = ""
    for tag, values in fields.items():
        for value in values if isinstance(values, list) else [values]:
            text += f"<{tag}>{elements(**value) if isinstance(value, dict) else escape(str(value))}</{tag}>"
    return text


def xml_task(number, days, after=(), **fields):
    """`after` has predecessors' numbers, or the fields of links. A task's UID is 100 more than its ID."""
    links = [link if isinstance(link, dict) else {"PredecessorUID": 100 + link} for link in after]
    usual = {"UID": 100 + number, "ID": number, "Name": f"T{number}", "OutlineLevel": 1}
    return usual | {"Duration": f"PT{8 * days:g}H0M0S", "PredecessorLink": links} | fields


def project_xml(tasks, calendar=(), other_calendars=(), **settings):
    """A project that starts on Monday 2 March 2026."""
    settings = {"StartDate": "2026-03-02T08:00:00", "MinutesPerDay": 480, "CalendarUID": 1} | settings
    calendars = [{"UID": 1, "Name": "Standard", **dict(calendar)}, *other_calendars]
    body = elements(**settings, Calendars={"Calendar": calendars}, Tasks={"Task": tasks})
    return f'<?xml version="1.0"?>\n<Project xmlns="http://schemas.microsoft.com/project">{body}</Project>'


def xer_calendar(key, week=WEEKDAYS, holidays=(), **fields):
    days = "".join(f"(0||{k}(d|{serial})())" for k, serial in enumerate(holidays))
    data = f"(0||CalendarData()((0||DaysOfWeek()({week}))(0||Exceptions()({days}))))"
    return {"clndr_id": key, "clndr_name": f"C{key}", "day_hr_cnt": 8, "clndr_data": data} | fields


def xer_task(number, days, **fields):
    usual = {
        "task_id": 100 + number,
        "proj_id": 1,
        "clndr_id": 1,
        "task_code": number,
        "task_name": f"T{number}",
    }
    return usual | {"target_drtn_hr_cnt": 8 * days, "remain_drtn_hr_cnt": 8 * days} | fields


def xer_link(i, j, kind="FS", days=0):
    return {"task_id": 100 + j, "pred_task_id": 100 + i, "pred_type": f"PR_{kind}", "lag_hr_cnt": 8 * days}


def xer(tasks, links=(), **tables):
    """A project that starts on Monday 2 March 2026."""
    project = {"proj_id": 1, "proj_short_name": "P1", "plan_start_date": "2026-03-02 08:00"}
    tables = {"PROJECT": [project], "CALENDAR": [xer_calendar(1)], "TASK": tasks, "TASKPRED": links} | tables
    rows = [["ERMHDR", "20.12", "2026-03-01"]]
    for name, records in tables.items():
        fields = list(dict.fromkeys(field for record in records for field in record))
        rows += [["%T", name], ["%F", *fields]] * bool(records)
        rows += [["%R", *(str(record.get(field, "")) for field in fields)] for record in records]
    return "".join("\t".join(row) + "\r\n" for row in [*rows, ["%E"]])
