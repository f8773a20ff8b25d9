"""Ways in from other libraries, built on the modelling layer. Each imports its library only when it is used."""
