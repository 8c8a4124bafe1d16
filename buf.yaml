version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
  except:
    # The folder is the Python package, which cannot also be called polylin.
    - PACKAGE_DIRECTORY_MATCH
    # The services are called Solver and Worker.
    - SERVICE_SUFFIX
breaking:
  use:
    - WIRE_JSON
