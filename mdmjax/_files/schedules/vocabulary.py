"""The headings of task lists, as `heading_key` gives them. Where a file has several, the first wins."""

import re

from ..headings import Headings, heading_key
from ..table import Options, Row

ROLES = {
    "id": "id activityid taskid # no nr number code ref reference wbsid activitycode taskcode taskno "
    "tasknumber task# activityno activitynumber activity# itemno row rowid sno srno slno uid uniqueid",
    "name": "name activityname taskname activity task description title taskdescription activitydescription",
    "predecessors": "predecessordetails predecessors predecessor immediatepredecessors immediatepredecessor "
    "uniqueidpredecessors predecessorids predecessorid predecessoractivities precedingactivities "
    "precedingactivity precededby "
    "preds pred dependson dependencies dependency blockedby prerequisites predecessor1 pred1",
    "successors": "successordetails successors successor successorids successorid",
    "link_type": "relationshiptype linktype dependencytype predecessortype relationship relation "
    "relationshiptype1 linktype1 type1",
    "lag": "lag leadlag laglead lag1",
    "optimistic": "optimistic bestcase minimum min low opt best shortest",
    "most_likely": "mostlikely likely mode mostprobable realistic ml",
    "pessimistic": "pessimistic worstcase maximum max high pess pes worst longest",
    "duration": "duration original nominal planned estimated normal expected est dur estimate time days "
    "workdays workingdays weeks",
    "probability": "probability probabilitypercent percentprobability prob riskprobability "
    "probabilityofoccurrence chance",
    "unit": "durationunit unit units timeunit uom",
    "level": "outlinelevel wbslevel indentlevel indent level",
    "wbs": "outlinenumber wbs wbscode wbsnumber outline",
    "parent": "parent parentid parenttask parenttaskid",
    "summary": "summary issummary",
    "milestone": "milestone ismilestone",
    "activity_type": "activitytype tasktype",
    "task_mode": "taskmode",
    "active": "active isactive",
    "remaining": "remaining",
    "percent_complete": "percentcomplete durationpercentcomplete activitypercentcomplete percentcompleted "
    "percentdone completion progress complete",
    "status": "activitystatus status",
    "start": "start startdate begindate begin earlystart plannedstart",
    "finish": "finish finishdate enddate end duedate earlyfinish plannedfinish",
    "actual_start": "actualstart actualstartdate",
    "actual_finish": "actualfinish actualfinishdate actualend actualenddate",
    "not_before": "startnoearlierthan notbefore startnotbefore startonorafter snet",
    "constraint": "constrainttype primaryconstraint constraint",
    "constraint_date": "constraintdate primaryconstraintdate",
    "project": "project projectid projectname",
    "crash_cost": "crashcostper crashcostperday crashcostperunit costperdaysaved crashcost",
    "crash_duration": "crash",
    "normal_cost": "normalcost",
    "crash_limit": "crashlimit maxreduction maximumreduction maxcrash",
}
POINTS = ("optimistic", "most_likely", "pessimistic")

# Single letters mean the three points only where all three are there.
_LETTERS = ("o m p", "a m b", "to tm tp", "o ml p", "o r p")
HARMLESS = re.compile(
    r"name|notes?|comments?|remarks?|description|.*resource.*|assign.*|owner|responsible|coordinator|.*cost.*|"
    r"budget|.*colou?r|weblink|url|priority|critical|.*(slack|float)|indicators|baseline.*|uniqueid|guid|wbs.*"
)
"""Columns that cannot change a schedule in which resources are ignored."""


class TaskHeadings(Headings):
    """Also knows the letters of the three points, and further columns such as `Predecessor 2`."""

    def __init__(self, options: Options):
        super().__init__(ROLES, options.columns)

    def roles(self, header: Row) -> dict[str, list[int]]:
        found = super().roles(header)
        taken = {index for columns in found.values() for index in columns}
        free = {heading_key(text): index for index, text in enumerate(header.cells) if index not in taken}
        if not {"optimistic", "pessimistic"} & {*found, *self.named}:
            free |= {heading_key(header.text(index)): index for index in found.get("most_likely", [])}
            for letters in map(str.split, _LETTERS):
                if set(letters) <= set(free):
                    found |= {role: [free[letter]] for role, letter in zip(POINTS, letters, strict=True)}
        held = found.get("not_before", [])[:1]
        if "start" not in self.named and any(
            heading_key(header.text(i)) in ROLES["start"].split() for i in held
        ):
            found["start"] = held
        for role in ("predecessors", "link_type", "lag"):
            stems = {key.rstrip("1") for key in ROLES[role].split()}
            more = [i for key, i in free.items() if key[-1:].isdigit() and key.rstrip("0123456789") in stems]
            if more and role not in self.named:
                found[role] = sorted(found.get(role, []) + more)
        return found
