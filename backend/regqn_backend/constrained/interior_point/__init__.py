"""The method of Wächter and Biegler, Mathematical Programming 106 (2006), 25–57.

Section numbers in this package are that paper's.
"""
