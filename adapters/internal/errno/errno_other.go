//go:build !windows

package errno

import "syscall"

var (
	reset     = []syscall.Errno{syscall.ECONNRESET, syscall.EPIPE}
	refused   = []syscall.Errno{syscall.ECONNREFUSED}
	inUse     = []syscall.Errno{syscall.EADDRINUSE}
	exhausted = []syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM}
)
