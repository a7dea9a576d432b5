"""From arrays and frames to checked cases: columns, formulas, and the choices made."""
