package siptrust

// The plain twins of the fast paths, which the fuzz targets hold against them.
var (
	ParseAnyChallenge = parseAnyChallenge
	ExplainAnswer     = explainAnswer
)
