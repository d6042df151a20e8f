"""The pictures and charts of the report, and a study's thumbnails."""
