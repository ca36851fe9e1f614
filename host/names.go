package host

import "github.com/hypha-host/hypha/host/dht"

// keyNames holds the text in the plugins' settings, by its id as a key.
// hivemind's peers send only that id, so a validator's rule for a whole key would
// otherwise never apply to them.
type keyNames map[dht.ID]string

func (h *Host) learnKeyNames(settings map[string]map[string]any) {
	names := keyNames{}
	if h.cfg.Open {
		for _, table := range settings {
			names.learn(table)
		}
	}
	h.names.Store(&names)
}

func (names keyNames) learn(setting any) {
	switch v := setting.(type) {
	case string:
		id, _ := dht.KeyID(v) // any string is a key
		names[id] = v
	case []any:
		learnEach(names, v)
	case []string:
		learnEach(names, v)
	case []map[string]any:
		learnEach(names, v)
	case map[string]any:
		for key, value := range v {
			names.learn(key)
			names.learn(value)
		}
	}
}

func learnEach[T any](names keyNames, settings []T) {
	for _, setting := range settings {
		names.learn(setting)
	}
}
