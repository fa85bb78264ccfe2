"""Files of earlier formats, brought into today's form as they are loaded.

There is a module for each kind of file that has changed. Nothing else knows of a version. Saved
networks, preprocessing streams and cached results have had one form so far.
"""
