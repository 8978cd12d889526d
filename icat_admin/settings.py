"""Check every setting at the start of a command, so that a mistake does not wait for the night."""

import pkgutil

from icat_plugin.base.home import Home

# Named and not imported: a section that the site does not use costs nothing.
SECTION_TYPES = {
    "admin": "icat_admin.web.settings:TokenSettings",
    "alerts": "tasks.settings:AlertSettings",
    "archivematica": "bagit_hooks.archivematica.settings:ArchivematicaSettings",
    "audit": "bagit_hooks.stores.settings:AuditSettings",
    "broker": "tasks.settings:BrokerSettings",
    "copies": "bagit_hooks.stores.settings:CopySettings",
    "hook": "icat_admin.web.settings:HookSettings",
    "jobs": "tasks.settings:JobSettings",
    "limits": "bagit_hooks.reading.request:Limits",
    "paths": "icat_plugin.base.paths:PathSettings",
    "patience": "tasks.settings:PatienceSettings",
    "peers": "icat_plugin.peers.identity.settings:PeerSettings",
    "reading": "bagit_hooks.reading.request:ReadingSettings",
    "schedule": "tasks.settings:ScheduleSettings",
    "site": "icat_plugin.peers.identity.settings:SiteSettings",
    "timestamps": "bagit_hooks.evidence.stamping:TimestampSettings",
    "web": "icat_admin.web.settings:WebSettings",
}


def check_settings(home: Home) -> None:
    """Load every section in use, so that an unknown or malformed setting raises now."""
    from icat_plugin.base.settings import load_section, sections_in_use

    for name in sorted(sections_in_use(home)):
        if name == "stores":
            from bagit_hooks.stores.settings import load_stores

            load_stores(home)
        else:
            load_section(home, name, pkgutil.resolve_name(SECTION_TYPES[name]))
