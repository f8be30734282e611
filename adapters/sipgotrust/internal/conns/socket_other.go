//go:build !linux

package conns

import (
	"syscall"
	"time"
)

// setUserTimeout leaves the system's limit in place: only Linux has TCP_USER_TIMEOUT.
func setUserTimeout(syscall.RawConn, time.Duration) {}
