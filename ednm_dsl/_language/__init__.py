"""What a user holds: Weights, Model, Program, Match and Frontier."""
