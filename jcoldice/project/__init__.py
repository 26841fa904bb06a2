"""Exact projection of simplices onto a grid."""
