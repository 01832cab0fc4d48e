"""A simulator as they come: it reads deck.in, and writes to files of fixed names and to its standard output.

It computes sin 2a + ab. The deck may give the share of the inputs at which it misbehaves in each way.
"""

import math
import os
import sys
import time

with open("deck.in") as stream:
    deck = dict(line.rstrip("\n").split("=", 1) for line in stream if "=" in line)
a, b = float(deck["a"]), float(deck["b"])
with open(deck["log"], "a") as log:
    print(os.getpid(), repr(a), repr(b), file=log)
time.sleep(float(deck.get("sleep", 0)))
luck, fault = (1e6 * abs(a)) % 1, ""
for name in ("hang", "crash", "exit", "garbage", "silence", "truncate"):
    if 0 <= luck < (share := float(deck.get(name, 0))):
        fault = name
    luck -= share
if fault == "hang":
    if os.fork() == 0:  # The child leaves the process group, as those of mpirun do.
        os.setsid()
        with open(deck["log"], "a") as log:
            print(os.getpid(), "child", "child", file=log)
    time.sleep(120)
if fault == "crash":
    os.kill(os.getpid(), 9)
value = math.sin(2 * a) + a * b
print("iteration 1: y = 0.5")
if fault == "exit":
    sys.exit("the matrix is singular")
if fault != "silence":
    print("iteration 2: y =", "*******" if fault == "garbage" else f"{value:.16E}".replace("E", "D"))
    with open("history.csv", "w") as table:
        table.write(f"step,y\n1,0.5\n2,{'' if fault in ('garbage', 'truncate') else repr(value)}\n")
with open("curve.dat", "w") as table:
    table.write("# time v dv/da dv/db\n")
    table.writelines(f"{t} {a + b * t!r} 1 {t}\n" for t in (0.0, 0.1, 0.25, 0.7, 1.0))
with open("adjoint.csv", "w") as table:
    table.write(f"input,dy\nb,{a!r}\na,{2 * math.cos(2 * a) + b!r}\n")
