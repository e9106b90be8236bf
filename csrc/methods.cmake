# Writes method_list.h, which names each file of core/methods, to the folder METHOD_LIST_DIR.
if(NOT CMAKE_SCRIPT_MODE_FILE)
  set(watch CONFIGURE_DEPENDS)
endif()
file(GLOB method_files ${watch} ${CMAKE_CURRENT_LIST_DIR}/core/methods/*.h)
foreach(method_file IN LISTS method_files)
  cmake_path(GET method_file STEM method)
  string(APPEND method_includes "#include \"core/methods/${method}.h\"\n")
  list(APPEND method_types "methods::${method}::Method")
endforeach()
list(JOIN method_types ", " method_types)
file(CONFIGURE OUTPUT ${METHOD_LIST_DIR}/method_list.h
  CONTENT "${method_includes}#define TTCG_METHODS ${method_types}\n")
