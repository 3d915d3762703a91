"""What the stages of a run share: the subject, the atlases in use, the job and its log."""
