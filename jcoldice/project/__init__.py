"""The exact projection of simplices onto a grid (section 3). A sheet reaches a grid through `deposit.py`."""
