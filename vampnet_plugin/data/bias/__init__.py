"""Frame weights that undo the bias which PLUMED or Colvars recorded."""
