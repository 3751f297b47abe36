"""Tables as people save them: text in any encoding, and workbooks."""
