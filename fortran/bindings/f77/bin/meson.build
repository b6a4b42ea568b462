# An editable install leaves the libraries in the build folder, far from the `dynowrap` command. CALL SEEK finds this.
configure_file(input: 'dynowrap.in', output: 'dynowrap', configuration: {'PYTHON': python.full_path()})
