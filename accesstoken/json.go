package accesstoken

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"

	// Unlike encoding/json, this matches names in their exact case and refuses
	// duplicates, so that "exp" cannot be overridden by "EXP" or another "exp".
	"github.com/go-jose/go-jose/v4/json"
)

// decodeObject's errors continue a sentence, and hold none of the data.
func decodeObject[T any](data []byte, object *T) error {
	isObject := bytes.HasPrefix(bytes.TrimSpace(data), []byte("{"))
	if isObject && json.Unmarshal(data, object) == nil {
		return nil
	}
	// Only one of T's own members can be at fault, so its name is safe to show.
	var members map[string]json.RawMessage
	if isObject && json.Unmarshal(data, &members) == nil {
		for _, name := range slices.Sorted(maps.Keys(members)) {
			alone, err := json.Marshal(map[string]*json.RawMessage{name: new(members[name])})
			if err == nil && json.Unmarshal(alone, new(T)) != nil {
				return fmt.Errorf("has the wrong JSON type in %q", name)
			}
		}
	}
	return errors.New("is not a JSON object with distinct members")
}
