"""Audit packages: `planning` chooses the copies, and `running` checks them."""

from bagit_hooks.audit_log.locks import AuditBusyError
from bagit_hooks.operations.audit.planning import AuditRequest
from bagit_hooks.operations.audit.running import audit

__all__ = ["AuditBusyError", "AuditRequest", "audit"]
