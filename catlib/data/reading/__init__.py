"""From a file or a DataFrame to losses, index levels or events. Nothing here fits.

``readers`` and ``events`` hold the three readers, which all take these steps:

1. ``files`` turns the source into a ``Sheet`` of text cells.
2. ``layout`` finds the header, and with it the ``Table``.
3. ``columns`` chooses the values and the dates, by the ``headings`` and a sample of rows.
4. ``records`` drops titles, notes and totals, and ``rows`` keeps one version of each loss.
5. ``values`` and ``dates`` parse whole columns. ``amounts`` and ``spelling`` judge single cells.
"""
