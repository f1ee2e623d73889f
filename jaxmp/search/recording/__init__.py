"""The searches that write down their proofs. docs/certificates.md has the format."""
