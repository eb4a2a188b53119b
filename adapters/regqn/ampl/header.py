"""The ten lines that open an .nl file. See David M. Gay, "Writing .nl Files" (2005)."""

from dataclasses import dataclass

from regqn.ampl.lines import Lines

_MOST_FIELDS = 12


@dataclass(frozen=True)
class Header:
    variables: int
    constraints: int
    objectives: int
    discrete: list[int]  # the indices of the integer and binary variables
    jacobian_entries: int
    gradient_entries: int
    defined_variables: int


def read_header(lines: Lines) -> Header:
    """No count that is returned exceeds the number of lines, so each is safe to allocate."""
    first = lines.next("the header")
    if first.startswith("b") and first[1:2].isdigit():
        raise lines.error(
            "this is a binary .nl file. Write it as text, in AMPL with `write gstub`."
        )
    if not first.startswith("g") or first[1:2].isalpha():
        raise lines.unexpected("the header of a text .nl file, such as 'g3 1 1 0'", first)

    def fields(least: int, wanted: str) -> list[str]:
        words = lines.words(lines.next(wanted), least, _MOST_FIELDS, wanted)
        for word in words:
            lines.integer(word, wanted)
        return words + ["0"] * (_MOST_FIELDS - len(words))

    def refuse(count: str, kind: str) -> None:
        if int(count):
            raise lines.error(f"the model has {kind}, which regqn cannot handle.")

    sizes = fields(3, "the numbers of variables, constraints and objectives")
    variables = lines.length(sizes[0], "variables")
    constraints = lines.length(sizes[1], "constraints")
    objectives = lines.length(sizes[2], "objectives")
    refuse(sizes[5], "logical constraints")
    refuse(fields(2, "the numbers of nonlinear rows")[2], "complementarity constraints")
    fields(2, "the numbers of network constraints")
    in_rows, in_objectives, in_both = map(int, fields(2, "the numbers of nonlinear variables")[:3])
    refuse(fields(2, "the number of imported functions")[1], "imported (external) functions")

    # Integer variables stand at the ends of the blocks into which the variables are sorted.
    binary, integer, *nonlinear = map(int, fields(2, "the numbers of discrete variables")[:5])
    discrete: list[int] = []
    ends = (in_both, in_rows, in_objectives, variables)
    for end, count in zip(ends, (*nonlinear, binary + integer), strict=True):
        if not count <= end <= variables:
            raise lines.error("the numbers of nonlinear and discrete variables do not add up.")
        discrete += range(end - count, end)

    nonzeros = fields(2, "the numbers of nonzeros")
    jacobian_entries = lines.length(nonzeros[0], "Jacobian entries")
    gradient_entries = lines.length(nonzeros[1], "gradient entries")
    fields(2, "the lengths of the longest names")
    shared = fields(3, "the numbers of common expressions")
    defined = sum(lines.length(count, "common expressions") for count in shared)
    return Header(
        variables, constraints, objectives, discrete, jacobian_entries, gradient_entries, defined
    )
