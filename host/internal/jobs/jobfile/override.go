package jobfile

import (
	"github.com/hypha-host/hypha/host/internal/base/textfile"
	"github.com/hypha-host/hypha/host/internal/base/tomlfile"
)

// LoadChanged is Load for the file as it would be with each KEY=VALUE of changes
// written into it, so the defaults that follow from a key follow from its change.
func LoadChanged(path string, local int, changes []string) (Job, error) {
	text, err := textfile.Read(path, tomlfile.MaxSize)
	if err == nil {
		text, err = tomlfile.Override(path, text, new(Job), changes)
	}
	if err != nil {
		return Job{}, err
	}
	return Parse(path, text, local)
}
