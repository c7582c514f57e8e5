"""Each request earns a part of a retry, so that retries cannot multiply the load on a failing cluster."""

RESERVE = 200.0  # retries that the budget can save up


class RetryBudget:
    __slots__ = ("balance",)

    def __init__(self) -> None:
        self.balance = RESERVE

    def spend(self) -> bool:
        if self.balance < 1:
            return False
        self.balance = min(self.balance, RESERVE) - 1
        return True
