"""Reading each site's file into typed columns, and agreeing on one schema for all."""
