"""What each bench is doing, shared between processes through small files.

The process that holds a bench publishes a record here, and other processes read it or ask that
process to stop or pause. Nothing here opens an instrument or a database.

May import: within labctl, only `files`.
"""
