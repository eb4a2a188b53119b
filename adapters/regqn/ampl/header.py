"""The ten lines that open an .nl file. See David M. Gay, "Writing .nl Files" (2005)."""

from dataclasses import dataclass

from regqn.ampl.source import Source

_MOST_FIELDS = 12
_WITH_TOLERANCE = 3  # as the second option


@dataclass(frozen=True)
class Header:
    options: list[int]  # AMPL's own, which it wants back in the .sol file
    tolerance: float | None  # likewise
    variables: int
    constraints: int
    objectives: int
    discrete: list[range]  # the indices of the integer and binary variables
    jacobian_entries: int
    gradient_entries: int
    defined_variables: int


def read_header(source: Source) -> Header:
    """No count that is returned exceeds the size of the file, but none is proven yet."""
    options, tolerance = _read_options(source)

    def fields(least: int, wanted: str) -> list[str]:
        words = source.words(source.line(wanted), least, _MOST_FIELDS, wanted)
        for word in words:
            source.integer(word, wanted)
        return words + ["0"] * (_MOST_FIELDS - len(words))

    def refuse(count: str, kind: str) -> None:
        if int(count):
            raise source.error(f"the model has {kind}, which regqn cannot handle.")

    sizes = fields(3, "the numbers of variables, constraints and objectives")
    variables = source.length(sizes[0], "variables")
    constraints = source.length(sizes[1], "constraints")
    objectives = source.length(sizes[2], "objectives")
    refuse(sizes[5], "logical constraints")
    fields(2, "the numbers of nonlinear rows")
    fields(2, "the numbers of network constraints")
    in_rows, in_objectives, in_both = map(int, fields(2, "the numbers of nonlinear variables")[:3])
    _, functions, arithmetic, *_ = fields(2, "the number of imported functions")
    refuse(functions, "imported (external) functions")
    source.set_arithmetic(int(arithmetic))

    # Integer variables stand at the ends of the blocks into which the variables are sorted.
    binary, integer, *nonlinear = map(int, fields(2, "the numbers of discrete variables")[:5])
    discrete: list[range] = []
    ends = (in_both, in_rows, in_objectives, variables)
    for end, count in zip(ends, (*nonlinear, binary + integer), strict=True):
        if not count <= end <= variables:
            raise source.error("the numbers of nonlinear and discrete variables do not add up.")
        discrete.append(range(end - count, end))

    nonzeros = fields(2, "the numbers of nonzeros")
    jacobian_entries = source.length(nonzeros[0], "Jacobian entries")
    gradient_entries = source.length(nonzeros[1], "gradient entries")
    fields(2, "the lengths of the longest names")
    shared = fields(3, "the numbers of common expressions")
    defined = sum(source.length(count, "common expressions") for count in shared)
    return Header(
        options,
        tolerance,
        variables,
        constraints,
        objectives,
        discrete,
        jacobian_entries,
        gradient_entries,
        defined,
    )


def _read_options(source: Source) -> tuple[list[int], float | None]:
    first = source.line("the header")
    if not first.startswith(source.opening) or first[1:2].isalpha():
        raise source.unexpected("the header of an .nl file, such as 'g3 1 1 0'", first)
    count, *words = first[1:].split() or ["0"]
    size = source.integer(count, "the number of options")
    options = [source.integer(word, "an option") for word in words[:size]]
    if options[1:2] != [_WITH_TOLERANCE]:
        return options, None
    return options, source.number(words[size]) if len(words) > size else 0.0
