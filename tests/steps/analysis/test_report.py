import json
import re
import shutil
from dataclasses import dataclass, field
from html.parser import HTMLParser
from pathlib import Path

import pytest

from kaldi_subspace import load_model
from kaldi_subspace.steps.analysis.report.training import read_history
from tests.tones import write

MARKUP = '<script>alert("x")<img src=x onerror=y>$a^b$&amp;{{7*7}}'


@dataclass
class Element:
    tag: str
    attributes: dict
    children: list = field(default_factory=list)  # elements and strings

    def all(self, tag=None):
        for child in self.children:
            if isinstance(child, Element):
                yield from [child] * (tag in (None, child.tag))
                yield from child.all(tag)

    @property
    def text(self):
        return "".join(child if isinstance(child, str) else child.text for child in self.children)

    def section(self, title):
        return next(section for section in self.all("section") if next(section.all("h2")).text == title)

    def rows(self):
        """By their first cell."""
        cells = ([cell.text for cell in row.all("td")] for row in self.all("tr"))
        return {row[0]: row[1:] for row in cells if row}


class Parser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.open = [Element("document", {})]

    def handle_starttag(self, tag, attributes):
        self.open[-1].children.append(element := Element(tag, dict(attributes)))
        self.open += [element] * (tag not in ("meta", "link"))

    def handle_endtag(self, tag):
        assert self.open.pop().tag == tag

    def handle_data(self, data):
        self.open[-1].children.append(data)


@pytest.fixture
def report(recipe, cli, tmp_path):
    def page(*arguments):
        page.log = cli("report", "--output", tmp_path / "page.html", *arguments).err
        parser = Parser()
        parser.feed((tmp_path / "page.html").read_text())
        (document,) = parser.open
        return document

    return page


def test_the_page_of_a_whole_experiment(report, cli):
    page = report("exp/mfa", "exp")
    assert "WARNING" not in report.log

    rates = page.section("Error rates").rows()
    compared = cli("compare", "exp/mfa/decode", "exp/bshmm/decode").out.splitlines()[2]
    assert rates["mfa/decode"][2] == "baseline"
    assert re.findall(r"\d+\.\d+", " ".join(rates["bshmm/decode"][:4])) == re.findall(r"\d+\.\d+", compared)[:6]
    sizes = {name: int(row[-1].replace(",", "")) for name, row in page.section("Parameters").rows().items()}
    assert sizes == {
        name: load_model(f"exp/{name}").describe()["parameters"] for name in ("mfa", "sgmm", "smm", "bshmm")
    }
    assert len(list(page.section("Training").all("svg"))) == 4
    insides = page.section("Inside the models").text
    assert all(label in insides for label in ("local dimension", "mixing weight", "exp/sgmm", "precision"))
    assert page.section("Soft targets").rows()["targets"][:2] == ["PCA, 70% of the variance", "32"]
    for title in ("Before and after enhancement", "Ranks", "Information"):
        assert "dictionary, all senones" in next(page.section(title).all("svg")).text

    for figure in page.all("figure"):
        labels = figure.attributes["aria-label"].removeprefix("Figure: ").split("; ")
        assert len(labels) >= 2 and set(labels) <= {text.text for text in figure.all("text")}
    links = [value for own in page.all() for name, value in own.attributes.items() if name.endswith(("href", "src"))]
    assert links and all(link.startswith(("#", "data:")) for link in links)


def test_names_and_transcripts_stay_text(report, tmp_path):
    model = shutil.copytree("exp/mfa", tmp_path / "exp" / MARKUP)
    shutil.copytree("exp/analysis/bshmm", tmp_path / "exp/caf\udce9")
    details = model / "decode/scoring_kaldi/wer_details"
    word = MARKUP.replace(" ", "/")
    write(details / "per_utt", [f"{word} ref {word}", f"{word} #csid 0 1 0 0", "b #csid 1 0 0 0"])
    write(details / "ops", [f"substitution {word} </table> 1"])
    page = report("--title", MARKUP, tmp_path / "exp")
    assert not {"script", "img"} & {element.tag for element in page.all()}
    assert next(page.all("h1")).text == MARKUP and MARKUP in page.section("Parameters").rows()
    errors = page.section("Error rates")
    assert errors.rows()["substitution"] == [word, "</table>", "1"]
    assert next(errors.all("pre")).text.startswith(f"ref {word}\n")
    assert "$a^b$" in next(errors.all("svg")).text and "caf\ufffd" in page.section("Information").rows()


def test_unfinished_and_damaged_work_gets_a_line(report, cli, tmp_path):
    exp, lines = tmp_path / "exp", {}
    for name, line in {
        "training/work/identity": "unfinished: training has written no final model",
        "mmi/2.mdl": "unfinished: training has written no final model",
        "decode_begun/log/decode.1.log": "unfinished: decoding has written no lattices yet",
        "decode_unscored/lat.1.gz": "has lattices but no scores",
        "scoring/wer_7": "unfinished: its scoring files hold no error rate",
        "targets/.labelling": "unfinished: there is no targets.scp yet",
        "cut/analysis.json": "not a file written by analyze, or cut short",
        "empty/final.mdl": "",
    }.items():
        write(exp / name, [])
        lines[exp / Path(name).parts[0]] = line
    problems = [item.text for item in report("exp/sgmm", *lines).all("li")]
    assert len(problems) == len(lines) == report.log.count("WARNING")
    for directory, line in lines.items():
        assert any(problem.startswith(str(directory)) and line in problem for problem in problems), directory

    def error(directory):
        return cli("report", "--output", tmp_path / "none.html", directory, check=False).error

    assert "training: unfinished" in error(exp / "training")
    assert "lang: holds no model" in error("lang")
    assert "typo: no such directory" in error("typo")
    assert not (tmp_path / "none.html").exists()


def test_kaldis_older_scoring_has_no_interval(report, tmp_path):
    for weight, errors in ((9, 12), (10, 11), (11, 13)):
        write(tmp_path / f"decode/wer_{weight}", ["compute-wer", f"%WER 0 [ {errors} / 200, 1 ins, 2 del, 8 sub ]"])
    write(tmp_path / "sclite/score_9/ctm.sys", ["| Sum/Avg | 40 800 | 80.1 15.0 4.9 2.5 22.4 70.0 |"])
    rows = report(tmp_path).section("Error rates").rows()
    assert rows["decode"][:2] == ["5.50", "none"] and rows["sclite"][:2] == ["22.40", "none"]


@pytest.mark.parametrize(
    ("files", "quantity", "lines"),
    [
        (
            {"log/objective.tsv": "iteration\tphase\tMMI objective\n0\tMMI\t-0.04\n1\tMMI\t-0.03"},
            "MMI objective per frame",
            {"MMI": [(0, -0.04), (1, -0.03)]},
        ),
        (
            {"epochs.json": json.dumps([{"loss": 3, "held_out_loss": 2.5}, {"loss": 2, "held_out_loss": 2.25}])},
            "loss per frame",
            {"training": [(1, 3), (2, 2)], "held out": [(1, 2.5), (2, 2.25)]},
        ),
        (
            {"log/train.log": "\n".join(f"iteration 0, monophones: log-likelihood {v} per frame" for v in (-9, -8))},
            "log-likelihood per frame",
            {"monophones": [(0, -8)]},
        ),
        (
            {
                f"log/acc.10.{job}.log": f"Overall avg like per frame (Gaussian only) = {value} over {frames} frames."
                for job, value, frames in ((1, -50, 300), (2, -54, 100))
            },
            "log-likelihood per frame",
            {"training": [(10, -51)]},
        ),
    ],
)
def test_training_curves(files, quantity, lines, tmp_path):
    for name, text in files.items():
        write(tmp_path / name, [text])
    assert read_history(tmp_path)[1:] == (quantity, lines)
