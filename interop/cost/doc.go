// Package cost measures what one side of a SIP exchange costs with an Agent, beside plain sipgo.
// The other side has a process of its own, so that it is not counted.
package cost
