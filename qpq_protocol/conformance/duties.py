"""The specification's rules on a node's own conduct. Unlike a `Rule`, none has an error code."""

from enum import IntEnum


class Duty(IntEnum):
    """A rule on a node's own conduct. Its value is its number in the specification."""

    MUTUAL_TLS = 151
    SYNC_FIRST = 152
    RESEND = 153
    SIGN_ONCE = 154
    GIVE_UP = 155
    RECEIPT = 156
    RELAY = 157
    KEY_TYPES = 251
    TOLERANCE = 252
    FRESH_NONCE = 351
    FRESH_SALTS = 352
    OWN_MARKET = 451
    NO_USER_IDS = 452
    TRUE_REPORT = 551
    WITHDRAW = 552
    MARGINS_STAY = 553
    TRUE_SOLUTION = 554
    NO_FALLING_BACK = 561
    TRUE_GROUPS = 562
    TRUE_PLAN = 563
    ENOUGH_USERS = 564
    TRUE_POSTING = 571
    TRUE_OFFER = 572
    ENOUGH_CHANGES = 573
    NOTHING_ELSE = 574
    OWN_GAIN = 651
    TRUE_GAIN = 652
    BOTH_SIGNATURES = 653
    NO_FREE_TEXT = 751
    HEED_ABORT = 752
    RECORDS = 851

    @property
    def number(self) -> int:
        return self.value
