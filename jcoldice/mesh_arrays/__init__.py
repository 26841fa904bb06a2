"""The sheet, its quadratic elements, and the lattices and grids that it starts from and lives on."""
