"""Write reports, and read them back as their users' programs would."""

import csv
import os

from lxml import etree, html

from bagit_hooks.reports.premis import PREMIS
from tests.support.offices import Office

NAMESPACES = {"p": PREMIS}


class Reporter(Office):
    def write(self, suffix, *options, code=0):
        path = self.folder / f"report.{suffix}"
        self.run("report", "--output", path, *options, code=code)
        return path

    def summary(self, *options, code=0):
        return self.ask("report", "--output", self.folder / "report.html", *options, code=code)

    def rows(self, record, *options, code=0):
        with self.write("csv", *options, code=code).open(encoding="utf-8-sig", newline="") as file:
            return [row for row in csv.DictReader(file) if record in (row["record"], "any")]

    def page(self, *options, code=0):
        return html.parse(self.write("html", *options, code=code)).getroot()

    def text(self, *options, code=0):
        return " ".join(self.page(*options, code=code).body.text_content().split())

    def premis(self, *options, code=0):
        """Validated too, if PREMIS_XSD names a copy of the official schema."""
        document = etree.parse(self.write("xml", *options, code=code))
        if schema := os.environ.get("PREMIS_XSD"):
            etree.XMLSchema(file=schema).assertValid(document)
        return document


def found(document, path):
    return document.xpath(f"{path}/text()", namespaces=NAMESPACES)
