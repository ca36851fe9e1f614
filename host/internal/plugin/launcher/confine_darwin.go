package launcher

func landlockVersion() int { return 0 }

func shieldHost() error { return nil }

func (*confinement) apply(string, bool) error { return nil }

func confinesAllThreads() bool { return false }

func allowThreadNames() error { return nil }
