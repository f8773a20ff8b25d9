"""The methods that solve a cone program: three libraries, and two of our own."""
