"""What a job keeps while it runs a model. Threads share it."""

import threading
from dataclasses import dataclass, field

from .journal import Journal
from .ledger import Ledger
from .policy import Policy
from .suspects import Suspects


@dataclass
class Books:
    """`lock` guards the ledger, the journal and the suspects."""

    ledger: Ledger
    journal: Journal | None = None
    suspects: Suspects = field(default_factory=Suspects)
    policy: Policy = field(default_factory=Policy)
    lock: threading.Lock = field(default_factory=threading.Lock)
