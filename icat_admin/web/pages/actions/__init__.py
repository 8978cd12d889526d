"""The pages that do something: their forms, and what follows when one is sent."""
