import pandas as pd
import sympy

from compartments.display.document import (
    Aligned,
    DataTable,
    Display,
    Displayable,
    Document,
    Equation,
    Heading,
    Notation,
    Note,
    Paragraph,
    Table,
    matrix,
    numeral,
)

beta, gamma = sympy.symbols("beta gamma")


class Shown(Displayable):
    def __init__(self, *blocks):
        self.blocks = blocks

    def document(self):
        return Document(*self.blocks)


def test_equations_are_one_block_in_latex_and_keep_their_prose_in_text():
    result = Shown(
        Aligned([Equation(Notation("R0", "R_0"), beta / gamma, 2.5)]),
        Paragraph("where"),
        None,
        Aligned(
            [Equation(beta, None, numeral(1 / 3, 6), comment="a day"), Equation(gamma, 1.0, relation="≤")], indent=2
        ),
    )
    assert result.document().text() == "R0 = β/γ = 2.5\nwhere\n  β = 0.333333   (a day)\n  γ ≤ 1"
    assert result.latex().split("\n")[1:-1] == [
        r"R_0 &= \frac{\beta}{\gamma} = 2.5 \\",
        r"\beta &= 0.333333 \\",
        r"\gamma &\le 1",
    ]
    assert "$$" in result._repr_markdown_() and result._repr_html_() is None


def test_a_matrix_lines_up_under_its_name_and_a_wide_one_is_refused():
    equation = Equation(Notation("F", "F"), matrix([[beta, 0.5], [0.0, gamma]]))
    assert equation.text() == "F = [ β   0.5 ]\n    [ 0   γ   ]"
    assert equation.latex_terms() == [r"\begin{pmatrix} \beta & 0.5 \\ 0 & \gamma \end{pmatrix}"]
    assert matrix([[beta] * 11]) is None


def test_steps_are_paragraphs_of_a_latex_document():
    document = Document(Heading("One", 1), Paragraph("First."), Display("x", "x"), Heading("Two", 2), Note("5%"))
    assert document.text() == "1. One\nFirst.\nx\n\n2. Two\n5%"
    assert document.latex_body() == (
        "\\begingroup\\sloppy\n\\paragraph{One.} First.\n\\[\nx\n\\]\n\n\\paragraph{Two.} 5\\%\n\\par\\endgroup"
    )


def test_a_users_words_stay_words_in_every_block():
    words = r"<script>$x$ \input{a}"
    document = Document(
        Heading(words),
        Paragraph(words),
        Note(words, labelled=True),
        Table([[words, beta]], header=[words, ""], caption=words),
        DataTable(pd.DataFrame({words: [1.0]}, index=[words])),
    )
    assert "<script>" not in document.html() + document.markdown()
    assert r"\input" not in document.latex_body() + document.latex()
    assert document.text().count(words) == 8
