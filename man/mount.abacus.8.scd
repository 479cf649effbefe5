MOUNT.ABACUS(8)

# NAME

mount.abacus - mount an AbacusFS volume through mount(8) or /etc/fstab

# SYNOPSIS

*mount -t abacus* _HOST:PORT_[,...] _MOUNTPOINT_ *-o credential=*_FILE_[,_OPTIONS_]

# DESCRIPTION

*mount*(8) runs this helper for the type *abacus*. It does what *abacus mount*
does: it joins the volume that has a server at _HOST:PORT_, leaves a process to
serve the mount, and returns when that is usable. *umount*(8) syncs and ends it.

The helper must be in /sbin. The Debian package puts it there, and so does
*meson install* with the default prefix.

# OPTIONS

*credential=*_FILE_
	A credential of the volume. The default is $ABACUS_CREDENTIAL.

*cache=*_SIZE_
	The most file data to keep in memory, such as 1G. The default is 256M.

*metrics=*[_HOST_:]_PORT_, *nometer*
	See *abacus*(1).

*log=*_FILE_
	Where to log. The default is a file in /var/log/abacus/.

*abacus*(1) lists the generic options that it takes, such as *ro*, and those that
it ignores. *mount -f* checks the arguments and mounts nothing.

# EXAMPLES

A line for /etc/fstab:

	host:7400 /data abacus credential=/etc/abacus/client.credential,\_netdev 0 0

The unit *abacus-mount@*_NAME_*.service* mounts a volume too, and mounts it again
if its process dies. It reads MANAGER, MOUNTPOINT and OPTIONS from
/etc/abacus/mount-_NAME_.conf.

# EXIT STATUS

0 for success, 1 for failure and 2 for wrong usage.

# SEE ALSO

*abacus*(1), *fstab*(5), *mount*(8)
