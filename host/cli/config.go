package cli

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/go-viper/mapstructure/v2"
	"github.com/knadh/koanf/providers/confmap"
	"github.com/knadh/koanf/v2"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/hypha-host/hypha/host"
	"github.com/hypha-host/hypha/host/internal/tomlfile"
)

// settings are the keys of a host's config file.
type settings struct {
	State      string `toml:"state"`
	Roles      words  `toml:"roles"`
	Listen     words  `toml:"listen"`
	Peer       words  `toml:"peer"`
	Announce   words  `toml:"announce"`
	Join       string `toml:"join"`
	Open       bool   `toml:"open"`
	Client     bool   `toml:"client"`
	Rendezvous string `toml:"rendezvous"`
	Datasets   string `toml:"datasets"`
	HTTP       string `toml:"http"`
	LogLevel   string `toml:"log_level"`

	Plugins string                    `toml:"plugins"`
	Arbiter string                    `toml:"arbiter"`
	Plugin  map[string]map[string]any `toml:"plugin"`

	Price  float64           `toml:"price"`
	CPU    float64           `toml:"cpu"`
	Memory tomlfile.Size     `toml:"memory"`
	Drain  tomlfile.Duration `toml:"drain"`

	AllowCommands bool                     `toml:"allow_commands"`
	FetchHosts    words                    `toml:"fetch_hosts"`
	TaskEnv       words                    `toml:"task_env"`
	TaskPaths     []string                 `toml:"task_paths"`
	TaskDisk      tomlfile.Size            `toml:"task_disk"`
	Executors     map[string]namedExecutor `toml:"executors"`
}

type namedExecutor struct {
	Plugin  string            `toml:"plugin"`
	Command []string          `toml:"command"`
	Env     map[string]string `toml:"env"`
}

// words is a list that may also be written as one string with commas, as on the
// command line.
type words []string

func (w *words) UnmarshalText(text []byte) error {
	*w = strings.FieldsFunc(string(text), func(r rune) bool { return r == ',' || r == ' ' })
	return nil
}

const defaultStateHelp = "~/.local/state/hypha"

func defaultState() string {
	if dir := os.Getenv("XDG_STATE_HOME"); dir != "" {
		return filepath.Join(dir, "hypha")
	}
	home, _ := os.UserHomeDir() // without one, the folder is relative
	return filepath.Join(home, ".local", "state", "hypha")
}

// stateDir returns the folder of the host that a command is about.
func stateDir(cmd *cobra.Command) string {
	if s, err := loadSettings(cmd); err == nil {
		return s.State
	}
	return cmp.Or(flagText(cmd, "state"), os.Getenv("HYPHA_STATE"), defaultState())
}

func flagText(cmd *cobra.Command, name string) string {
	if f := cmd.Flag(name); f != nil {
		return f.Value.String()
	}
	return ""
}

func addPluginFlags(cmd *cobra.Command) {
	cmd.Flags().String("config", "", "a TOML `FILE` of settings")
	cmd.Flags().String("plugins", "", "a `DIR` of plugins, watched for changes")
	cmd.Flags().String("http", "", "serve the dashboard and /metrics at `ADDR`, such as :8080")
}

func addHostFlags(cmd *cobra.Command) {
	f := cmd.Flags()
	f.SortFlags = false
	addPluginFlags(cmd)
	f.StringSlice("roles", nil, "a `LIST` of gateway, scheduler, worker and data (default: all)")
	f.StringSlice("listen", nil, "a `MULTIADDR` to listen on; may be repeated (default: a free loopback port)")
	f.StringSlice("peer", nil, "the `MULTIADDR` of a host to stay connected to; may be repeated")
	f.StringSlice("announce", nil, "a `MULTIADDR` to tell peers in place of those listened on; may be repeated")
	f.String("join", "", "join a network with a `TOKEN` from 'hypha net invite'")
	f.Bool("open", false, "join a public DHT, such as hivemind's, and offer nothing else")
	f.Bool("client", false, "use the DHT without holding records or accepting connections")
	f.String("rendezvous", "", "with --open, find the peers of the network `NAME` through IPFS")
	f.String("datasets", "", "serve each subfolder of `DIR` under its name")
	f.String("arbiter", "", "the `NAME` of the arbiter (default: the only one added, else profit)")
	f.Float64("price", 0, "the asking price `N` per core-hour")
	f.Float64("cpu", 0, "offer `N` cores (default: the machine's)")
	f.String("memory", "", "offer this `SIZE` of memory, such as 8GiB (default: the machine's)")
	f.Bool("allow-commands", false, "let jobs bring their own commands and scripts")
	f.String("drain", "1m", "how long a stopping worker may take to hand in its work, as a `DURATION`")
	f.String("log-level", "info", "the `LEVEL` to log from: debug, info, warn or error")
}

// loadSettings reads defaults, then the file, then HYPHA_* variables, then
// flags. Each layer is checked by itself, so that an error names its source.
func loadSettings(cmd *cobra.Command) (settings, error) {
	k := koanf.New("\x00") // the names of plugins and executors may hold dots
	var s settings
	layer := func(values map[string]any) error {
		if err := k.Load(confmap.Provider(values, ""), nil); err != nil {
			return err
		}
		s = settings{}
		return k.UnmarshalWithConf("", &s, koanf.UnmarshalConf{Tag: "toml", DecoderConfig: &mapstructure.DecoderConfig{
			WeaklyTypedInput: true, DecodeHook: mapstructure.ComposeDecodeHookFunc(
				mapstructure.TextUnmarshallerHookFunc(), mapstructure.StringToSliceHookFunc(","))}})
	}
	if err := layer(map[string]any{"state": defaultState(), "drain": "1m", "log_level": "info", "task_disk": "100GiB"}); err != nil {
		return s, err
	}
	if path := cmp.Or(flagText(cmd, "config"), os.Getenv("HYPHA_CONFIG")); path != "" {
		values, err := tomlfile.Read(path, new(settings))
		if err != nil {
			return s, err
		}
		if err := layer(anchorPaths(values, filepath.Dir(path))); err != nil {
			return s, fmt.Errorf("%s: %w", path, rootCause(err))
		}
	}
	keys := tomlfile.Keys(s)
	for _, key := range keys {
		name := "HYPHA_" + strings.ToUpper(key)
		if value := os.Getenv(name); value != "" && key != "plugin" && key != "executors" {
			if err := layer(map[string]any{key: value}); err != nil {
				return s, fmt.Errorf("%s is %q: %w", name, value, rootCause(err))
			}
		}
	}
	var err error
	cmd.Flags().Visit(func(f *pflag.Flag) {
		key := strings.ReplaceAll(f.Name, "-", "_")
		if err != nil || !slices.Contains(keys, key) {
			return
		}
		var value any = f.Value.String()
		if list, ok := f.Value.(pflag.SliceValue); ok {
			value = list.GetSlice()
		}
		if err = layer(map[string]any{key: value}); err != nil {
			err = usagef("--%s: %w", f.Name, rootCause(err))
		}
	})
	return s, err
}

// rootCause strips the decoder's account of where in a map it was.
func rootCause(err error) error {
	for {
		switch e := err.(type) { //nolint:errorlint // this walks the chain itself
		case interface{ Unwrap() []error }:
			err = e.Unwrap()[0]
		case interface{ Unwrap() error }:
			if e.Unwrap() == nil {
				return err
			}
			err = e.Unwrap()
		default:
			return err
		}
	}
}

// anchorPaths makes the paths in a file relative to that file.
func anchorPaths(values map[string]any, dir string) map[string]any {
	anchor := func(value any) any {
		path, _ := value.(string)
		if rest, ok := strings.CutPrefix(path, "~/"); ok {
			home, _ := os.UserHomeDir()
			return filepath.Join(home, rest)
		} else if path == "" || filepath.IsAbs(path) {
			return value
		}
		absolute, _ := filepath.Abs(filepath.Join(dir, strings.ReplaceAll(path, `\`, "/")))
		return absolute
	}
	for _, key := range []string{"state", "plugins", "datasets"} {
		if value, ok := values[key]; ok {
			values[key] = anchor(value)
		}
	}
	paths, _ := values["task_paths"].([]any)
	for i := range paths {
		paths[i] = anchor(paths[i])
	}
	executors, _ := values["executors"].(map[string]any)
	for _, executor := range executors {
		table, _ := executor.(map[string]any)
		command, _ := table["command"].([]any)
		for i, word := range command {
			if text, _ := word.(string); strings.HasPrefix(text, "./") || strings.HasPrefix(text, "../") {
				command[i] = anchor(word)
			}
		}
	}
	return values
}

// loadConfig returns the host that a command's settings describe.
func loadConfig(cmd *cobra.Command) (host.Config, error) {
	s, err := loadSettings(cmd)
	if err != nil {
		return host.Config{}, err
	}
	var level slog.Level
	if level.UnmarshalText([]byte(s.LogLevel)) != nil {
		return host.Config{}, usagef("log_level is %q; it must be debug, info, warn or error", s.LogLevel)
	}
	cfg := host.Config{
		StateDir: s.State, Roles: s.Roles, Listen: s.Listen, Peers: s.Peer, Announce: s.Announce,
		Join: s.Join, Open: s.Open, Client: s.Client, Rendezvous: s.Rendezvous, Datasets: s.Datasets, HTTP: s.HTTP,
		Plugins: s.Plugins, PluginSettings: s.Plugin, Arbiter: s.Arbiter, CPU: s.CPU, Memory: s.Memory.Bytes, Price: s.Price,
		Grants: host.Grants{
			AllowCommands: s.AllowCommands, FetchHosts: s.FetchHosts, TaskEnv: s.TaskEnv, TaskPaths: s.TaskPaths,
			TaskDisk: s.TaskDisk.Bytes, Executors: map[string]host.Executor{},
		},
		Logger: newLogger(cmd, level),
	}
	for name, e := range s.Executors {
		cfg.Grants.Executors[name] = host.Executor(e)
	}
	return cfg, nil
}

// newLogger quotes whatever is not plain, so peers' text is harmless in it.
func newLogger(cmd *cobra.Command, level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{
		Level: level,
		ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
			if a.Key == slog.TimeKey && a.Value.Kind() == slog.KindTime {
				a.Value = slog.StringValue(a.Value.Time().Format(time.RFC3339))
			}
			return a
		},
	}))
}
