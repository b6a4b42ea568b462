!> What the classic routines keep for each thread, and how they tell a Fortran 77 program of a failure.
module dynowrap_classic_calls
   use, intrinsic :: iso_c_binding, only: c_bool, c_f_pointer, c_int, c_ptr
   use, intrinsic :: iso_fortran_env, only: output_unit
   use dynowrap_dvode_setup, only: dvode_memory_t
   implicit none (type, external)
   private
   public :: this_thread, tell, tell_for_dvode

   !> It must fit the storage in classic_host.c, and starts as zeros.
   type, bind(c), public :: thread_t
      type(dvode_memory_t) :: dvode
      integer(c_int) :: unit     !! Of DVODE's messages; 0 for standard output.
      logical(c_bool) :: silent
   end type thread_t

   interface
      type(c_ptr) function dynowrap_thread_storage() bind(c)
         import :: c_ptr
         implicit none (type, external)
      end function dynowrap_thread_storage
   end interface
contains
   function this_thread() result(thread)
      type(thread_t), pointer :: thread

      call c_f_pointer(dynowrap_thread_storage(), thread)
   end function this_thread

   !> A unit that cannot be written is no reason to end the program.
   subroutine tell(unit, routine, message)
      integer, intent(in) :: unit
      character(len=*), intent(in) :: routine, message
      integer :: ignored

      ! allow(unchecked-stat)
      write (unit, "(1x, a, ': ', a, '.')", iostat=ignored) routine, message
   end subroutine tell

   subroutine tell_for_dvode(routine, message)
      character(len=*), intent(in) :: routine, message
      type(thread_t), pointer :: thread

      thread => this_thread()
      if (.not. thread%silent) call tell(merge(thread%unit, output_unit, thread%unit > 0), routine, message)
   end subroutine tell_for_dvode
end module dynowrap_classic_calls
