package fault

// The fields of Policy, as errors name them.
const (
	OptionCommonName  = "RejectCommonName"
	OptionSIPUsage    = "RequireSIPUsage"
	OptionWildcards   = "AllowWildcards"
	OptionIPAddresses = "AllowIPAddresses"
	OptionServerAuth  = "AllowServerAuthClients"
	OptionAnonymous   = "AllowAnonymousClients"
	OptionUnverified  = "AllowUnverifiedClients"
	OptionUnknown     = "AllowUnknownRevocation"
)

// Hint ends an error with the option that decides it. Later checks may
// still refuse, so it promises no more.
func Hint(option string) string {
	switch option {
	case "":
		return ""
	case OptionCommonName, OptionSIPUsage:
		return "; Policy." + option + " forbids that"
	}
	return "; Policy." + option + " would allow that"
}
