"""`TreatmentResult`, and the gains from which its averages and policies are worked out."""
