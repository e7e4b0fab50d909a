from drugjax._runtime import configure

configure()
