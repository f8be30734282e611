// Package errno sorts the errors of sockets, on every system.
//
// On Windows, syscall.ECONNRESET and its like are numbers that Go has made up. A socket
// fails with Winsock's own numbers, which errors.Is does not match to those.
package errno

import (
	"errors"
	"slices"
	"syscall"
)

// IsReset reports that the peer has reset the connection, or had closed it before we wrote.
func IsReset(err error) bool { return isOneOf(err, reset) }

// IsRefused reports that nothing listens at the address that was dialled.
func IsRefused(err error) bool { return isOneOf(err, refused) }

// IsInUse reports that another socket has the local address.
func IsInUse(err error) bool { return isOneOf(err, inUse) }

// IsExhausted reports that this host has no descriptor, buffer or memory left for a socket.
func IsExhausted(err error) bool { return isOneOf(err, exhausted) }

func isOneOf(err error, numbers []syscall.Errno) bool {
	return slices.ContainsFunc(numbers, func(number syscall.Errno) bool { return errors.Is(err, number) })
}
