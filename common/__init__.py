"""What every other package shares: errors, limits, checks of values, arrays and wording.

It imports none of those packages, and nothing here is public.
"""
