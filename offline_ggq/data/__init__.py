"""Logged visits and their transitions: the data that estimators are written against."""
