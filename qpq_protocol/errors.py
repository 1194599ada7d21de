"""Every error that the library raises on purpose. The type says which side erred."""


class QpqError(Exception):
    """The base of all of this library's errors."""


class InputError(QpqError, ValueError):
    """This side's own data, terms, identity or folder cannot be used.

    Attributes:
        problems: One line for each cause, with its place. They may quote private values, and are never sent.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class VerificationError(QpqError):
    """A log, an agreement or a policy file is not what its signatures say."""


class NegotiationError(QpqError):
    """A negotiation ended without a signed outcome.

    Attributes:
        code: The cause, as a fixed name from the specification, such as `TERMS_MISMATCH`.
    """

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


class TermsError(NegotiationError):
    """The two sides stated terms that do not meet. The message has both sides' values."""


class CounterpartyError(NegotiationError):
    """The other side broke a rule of the specification.

    Attributes:
        code: The kind of fault, as a fixed name from the specification.
        rule: The name of the rule that it broke.
    """

    def __init__(self, message: str, code: str = "", rule: str = "") -> None:
        super().__init__(message, code)
        self.rule = rule


class AbortedError(NegotiationError):
    """The other side ended the negotiation, and gave `code` as its reason.

    Attributes:
        is_final: Whether it named a cause that trying again would not change, such as a window that it has
            already signed a deal for.
    """

    def __init__(self, message: str, code: str = "", *, is_final: bool = False) -> None:
        super().__init__(message, code)
        self.is_final = is_final


class TransportError(NegotiationError):
    """The other side could not be reached, or went silent. The same call resumes the negotiation."""


class StoppedError(NegotiationError):
    """This side's own program stopped the negotiation, by setting its `cancel` event."""


class InDoubtError(NegotiationError):
    """This side has signed the outcome and lacks the other signature. The same call fetches it."""
