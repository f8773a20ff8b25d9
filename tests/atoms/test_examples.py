"""The table of examples drives the contract tests and docs/atoms.md, so no atom may be missing from it."""

import atom_table
from atom_examples import EXAMPLES, LOG_LOG_EXAMPLES, exported_atoms

ALL_EXAMPLES = EXAMPLES | LOG_LOG_EXAMPLES


def test_every_exported_atom_has_an_example():
    assert set(ALL_EXAMPLES) == set(exported_atoms())


def test_each_example_calls_its_own_atom():
    assert [name for name, example in ALL_EXAMPLES.items() if not example.startswith(f"{name}(")] == []


def test_the_page_of_atoms_lists_every_example():
    page = atom_table.page()
    assert [name for name, example in ALL_EXAMPLES.items() if f"| `{example}` |" not in page] == []
