"""Mock skies from a three-dimensional box that evolves under gravity. `loops` needs the extra [lightcone]."""
