!> The user's three routines and the output unit, in Fortran 77 or in Python.
module dynowrap_guide_user
   use dynowrap_difference_model, only: difference_model_t
   use dynowrap_guide_text, only: text
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_model, only: model_t
   use dynowrap_status, only: status_ok, status_not_finite
   implicit none (type, external)
   private
   public :: request_name

   integer, parameter, public :: process = 1, costi = 2, costni = 3

   type, public :: request_t
      integer :: routine = process, flag = 0, xupt = 0, nti = 0
   end type request_t

   type(request_t), parameter, public :: ask_rates = request_t(process, 0), ask_start = request_t(process, -1), &
                                         ask_print = request_t(process, -3), ask_points = request_t(costni, 0)

   type, public :: traced_t
      class(model_t), pointer :: model => null()
   end type traced_t

   type, abstract, public :: user_t
      logical :: has_integrands = .true.
      !> Where the host could trace them: f, x0 and G, then the integrands on each interval.
      type(traced_t), allocatable :: traced(:)
      integer :: output_status = status_ok    !! Once output has failed, no more is tried.
      type(request_t) :: last_fault = request_t(0)  !! The latest request to be answered with NaN or infinity.
   contains
      procedure(answer_interface), deferred :: answer
      procedure(write_interface), deferred :: write_line
      procedure, non_overridable :: ask, say
   end type user_t

   !> The values that one request gives, as a model with difference derivatives.
   type, extends(difference_model_t), public :: request_model_t
      class(user_t), pointer :: user => null()
      type(request_t) :: request
   contains
      procedure :: evaluate
   end type request_model_t

   abstract interface
      recursive subroutine answer_interface(self, request, z, sys, status)
         import :: request_t, user_t, wp
         implicit none (type, external)
         class(user_t), intent(inout) :: self
         type(request_t), intent(in) :: request
         real(wp), intent(in) :: z(:)     !! (t, x, u, p), or (ti, xi, ui, p) for costni.
         real(wp), intent(out) :: sys(:)  !! The guide's `sys` or `dsys`, in array element order.
         integer, intent(out) :: status
      end subroutine answer_interface

      recursive subroutine write_interface(self, line, status)
         import :: user_t
         implicit none (type, external)
         class(user_t), intent(inout) :: self
         character(len=*), intent(in) :: line
         integer, intent(out) :: status
      end subroutine write_interface
   end interface
contains
   recursive subroutine ask(self, request, z, sys, status)
      class(user_t), intent(inout) :: self
      type(request_t), intent(in) :: request
      real(wp), intent(in) :: z(:)
      real(wp), intent(out) :: sys(:)
      integer, intent(out) :: status

      call self%answer(request, z, sys, status)
      if (status == status_ok .and. .not. all_finite(sys)) status = status_not_finite
      if (status == status_not_finite) self%last_fault = request
   end subroutine ask

   recursive subroutine say(self, line)
      class(user_t), intent(inout) :: self
      character(len=*), intent(in) :: line
      integer :: status

      if (self%output_status /= status_ok) return
      call self%write_line(line, status)
      self%output_status = status
   end subroutine say

   recursive subroutine evaluate(self, x, y, status)
      class(request_model_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:)
      integer, intent(out) :: status

      call self%user%ask(self%request, x, y, status)
   end subroutine evaluate

   !> Padded with blanks.
   pure function request_name(request) result(name)
      type(request_t), intent(in) :: request
      character(len=48) :: name
      character(len=*), parameter :: routines(3) = ["process", "costi  ", "costni "]

      name = trim(routines(request%routine))//" with flag "//text(request%flag)
      if (request%xupt > 0) name = trim(name)//", xupt "//text(request%xupt)
   end function request_name
end module dynowrap_guide_user
