"""Initial sheets (section 4.1 and appendix F.2)."""
