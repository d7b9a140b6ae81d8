"""The tables of the commands that analyse a cell without `vme run`."""

from vme_fenicsx.case.keys import Count, Table


class BandsTable(Table):
    """`[bands]`."""

    count: Count = 10


class AnalysisTables(Table):
    """The part of a case that only those commands use."""

    bands: BandsTable = BandsTable()
