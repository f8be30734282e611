package errno

import (
	"syscall"

	"golang.org/x/sys/windows"
)

// Go's own numbers are listed too, since a wrapper of a connection or a listener may return them.
var (
	reset     = []syscall.Errno{windows.WSAECONNRESET, windows.WSAECONNABORTED, windows.ERROR_NETNAME_DELETED, syscall.ECONNRESET, syscall.EPIPE}
	refused   = []syscall.Errno{windows.WSAECONNREFUSED, windows.ERROR_CONNECTION_REFUSED, syscall.ECONNREFUSED}
	inUse     = []syscall.Errno{windows.WSAEADDRINUSE, syscall.EADDRINUSE}
	exhausted = []syscall.Errno{windows.WSAEMFILE, windows.WSAENOBUFS, syscall.EMFILE, syscall.ENFILE}
)
