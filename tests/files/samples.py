"""One small project in each file format: 2 and 3 run side by side, and 4 follows 2."""

STARS = "*" * 72
SM = f"""{STARS}
jobs (incl. supersource/sink ):  5
{STARS}
PRECEDENCE RELATIONS:
jobnr.    #modes  #successors   successors
   1        1          2           2   3
   2        1          1           4
   3        1          1           5
   4        1          1           5
   5        1          0
{STARS}
REQUESTS/DURATIONS:
jobnr. mode duration  R 1  R 2
{"-" * 72}
  1      1     0       0    0
  2      1     8       4    0
  3      1     9      10    0
  4      1     6       0    3
  5      1     0       0    0
{STARS}
RESOURCEAVAILABILITIES:
  R 1  R 2
   12   13
{STARS}
"""
RCP = """5 2
12 13
0 0 0 2 2 3
8 4 0 1 4
9 10 0 1 5
6 0 3 1 5
0 0 0 0
"""
CSV = """id,name,predecessors,optimistic,most_likely,pessimistic
1,Start,,0,0,0
2,Dig,1,6,8,13
3,Order,1SS,,9,
4,Pour,2FS+0,5,6,9.5
5,End,"3,4",0,0,0
"""
NOMINAL = [0, 8, 9, 6, 0]
