package cli

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/hypha-host/hypha/host/internal/base/tomlfile"
)

// readAsInConfig has every flag that takes a path or a duration read it as a
// config file does. A shell leaves the ~ of --out=~/results alone.
func readAsInConfig(cmd *cobra.Command) {
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		switch takes, _ := pflag.UnquoteUsage(f); {
		case f.Value.Type() == "duration":
			f.Value = durationFlag{f.Value}
		case f.Value.Type() == "string" && (takes == "DIR" || takes == "FILE"):
			f.Value = pathFlag{f.Value}
		}
	})
	for _, sub := range cmd.Commands() {
		readAsInConfig(sub)
	}
}

type durationFlag struct{ pflag.Value }

func (f durationFlag) Set(text string) error {
	var d tomlfile.Duration
	if err := d.UnmarshalText([]byte(text)); err != nil {
		return err
	}
	return f.Value.Set(d.String())
}

type pathFlag struct{ pflag.Value }

func (f pathFlag) Set(text string) error { return f.Value.Set(tomlfile.ExpandHome(text)) }
