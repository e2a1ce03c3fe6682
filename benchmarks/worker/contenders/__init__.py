"""The programs that are compared. Each commits once a second, as gmstream does by default.

All but gmstream take the arguments BROKER TOPIC APPLICATION FIRST_WINDOW_MS. By the time that
SIGTERM has stopped them, those that compute something have printed a line `answer KEY VALUE...`
for each key of the first window.
"""
