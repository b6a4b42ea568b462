!> The sizes and options of one call of DYNO, with the guide's defaults and the checks on them.
module dynowrap_guide_options
   use dynowrap_flow_settings, only: flow_settings_t
   use dynowrap_guide_text, only: text, element
   use dynowrap_kinds, only: wp, is_finite
   implicit none (type, external)
   private
   public :: read_options

   !> What `ifail` asks for, and the two endings that the shared status codes lack.
   integer, parameter, public :: task_sizes = -3, task_check = -2, task_simulate = -1, task_optimise = 0
   integer, parameter, public :: ifail_small_workspace = 16, ifail_wrong_gradients = 17

   !> Positions in `info` and in `rw`.
   integer, parameter, public :: info_line_search = 1, info_iterations = 2, info_print = 3, info_unit = 4, &
                                 info_saved = 5, info_interpolation = 6, info_optimised = 7, info_differences = 8, &
                                 info_strategy = 9, info_first_intervals = 10, info_passes = 11, info_period = 12, &
                                 info_reintegrate = 13, info_integrator = 14, info_optimiser = 15, info_supplied = 16
   integer, parameter, public :: rw_rtol = 1, rw_atol = 2, rw_tolerance = 3, rw_loosest = 4, rw_t0 = 5

   !> The terms of info(7), and those of a negative info(16).
   integer, parameter, public :: kind_lengths = 1, kind_controls = 2, kind_parameters = 4
   integer, parameter, public :: hand_f_x = 1, hand_f_u = 2, hand_f_p = 4, hand_x0 = 8, hand_g = 16, &
                                 hand_integrands = 32

   integer, parameter :: max_size = 100000, max_states = 5000, max_entries = 100000000

   type, public :: options_t
      integer :: nsta = 0, ncont = 0, npar = 0, ntime = 0, ncst = 0, ncste = 0
      integer :: info(16) = 0  !! With the defaults filled in, so 0 here means option 0.
      real(wp) :: rw(5) = 0
   contains
      procedure :: optimises, by_hand, unknowns, kept_intervals, settings, unknown_name
   end type options_t
contains
   !> `complaint` stays unallocated if all is well.
   subroutine read_options(sizes, info, rw, options, complaint)
      integer, intent(in) :: sizes(6)  !! nsta, ncont, npar, ntime, ncst, ncste
      integer, intent(in) :: info(16)
      real(wp), intent(in) :: rw(5)
      type(options_t), intent(out) :: options
      character(len=:), allocatable, intent(out) :: complaint
      real(wp), parameter :: rw_defaults(5) = [1e-7_wp, 1e-7_wp, 1e-5_wp, 1e-3_wp, 0.0_wp]

      options = options_t(sizes(1), sizes(2), sizes(3), sizes(4), sizes(5), sizes(6))
      options%info = merge([40, 999, 2, 6, 200, 3, 2, 0, 0, options%ntime, 1, 1, 0, 0, 0, 0], info, info == 0)
      ! Zero asks for the default, which would put option 0 of these two out of reach.
      if (info(info_print) == -1) options%info(info_print) = 0
      if (info(info_interpolation) == -1) options%info(info_interpolation) = 0
      options%rw = merge(rw_defaults, rw, rw == 0)
      call check_sizes(sizes, complaint)
      if (.not. allocated(complaint)) call check_entries(options, complaint)
      if (.not. allocated(complaint)) call check_storage(options, complaint)
   end subroutine read_options

   subroutine check_sizes(sizes, complaint)
      integer, intent(in) :: sizes(6)
      character(len=:), allocatable, intent(inout) :: complaint
      character(len=*), parameter :: names(6) = ["nsta ", "ncont", "npar ", "ntime", "ncst ", "ncste"]
      integer, parameter :: least(6) = [1, 0, 0, 1, 0, 0]
      integer :: most(6), i

      most = [max_states, max_size, max_size, max_size, max_size, sizes(5)]
      i = findloc(sizes < least .or. sizes > most, .true., 1)
      if (i > 0) complaint = trim(names(i))//" must be from "//text(least(i))//" to "//text(most(i))//"; got " &
                             //text(sizes(i))//"."
   end subroutine check_sizes

   subroutine check_entries(options, complaint)
      type(options_t), intent(in) :: options
      character(len=:), allocatable, intent(inout) :: complaint
      integer, parameter :: any = huge(1), least(16) = [1, 1, 0, 1, 2, 0, 1, 0, 0, 1, 1, 1, 0, 0, 0, -63]
      integer :: most(16), i

      most = [any, any, 4, any, any, 3, 7, 1, 3, options%ntime, 1000, options%ntime, 1, 1, 1, 1]
      i = findloc(options%info < least .or. options%info > most, .true., 1)
      if (i > 0) then
         complaint = "info("//text(i)//") must be at least "//text(least(i))
         if (most(i) < any) complaint = complaint//" and at most "//text(most(i))
         complaint = complaint//"; got "//text(options%info(i))//"."
         return
      end if
      i = findloc(.not. is_finite(options%rw) .or. options%rw < 0, .true., 1)
      if (i > 0) complaint = "rw("//text(i)//") must be zero or positive, and finite; got "//text(options%rw(i))//"."
   end subroutine check_entries

   !> In floating point, since the products may overflow an integer.
   subroutine check_storage(options, complaint)
      type(options_t), intent(in) :: options
      character(len=:), allocatable, intent(inout) :: complaint
      real(wp) :: derivatives, states

      associate (o => options)
         derivatives = (real(o%ntime, wp)*(1 + o%nsta + o%ncont) + o%npar)*(o%ncst + 1) &
                       + real(o%nsta + o%ncst + 1, wp)*(o%nsta + o%ncont + o%npar)
         states = real(o%kept_intervals(), wp)*o%info(info_saved)*(1 + o%nsta)
      end associate
      if (derivatives > max_entries) then
         complaint = "The partial derivatives would have "//text(derivatives)//" entries; the limit is " &
                     //text(max_entries)//". Use fewer intervals or constraints."
      else if (states > max_entries) then
         complaint = "The saved states would have "//text(states)//" entries; the limit is "//text(max_entries) &
                     //". Lower info(5) or set info(13) = 1."
      end if
   end subroutine check_storage

   !> Whether info(7) selects this kind of unknown, and the problem has any.
   elemental logical function optimises(self, kind)
      class(options_t), intent(in) :: self
      integer, intent(in) :: kind

      optimises = iand(self%info(info_optimised), kind) /= 0
      if (kind == kind_controls .and. self%ncont == 0) optimises = .false.
      if (kind == kind_parameters .and. self%npar == 0) optimises = .false.
   end function optimises

   !> Whether the user's routines give this derivative.
   elemental logical function by_hand(self, derivative)
      class(options_t), intent(in) :: self
      integer, intent(in) :: derivative

      associate (choice => self%info(info_supplied))
         by_hand = choice == 0 .or. (choice < 0 .and. iand(-choice, derivative) /= 0)
      end associate
   end function by_hand

   pure integer function unknowns(self)
      class(options_t), intent(in) :: self

      unknowns = self%ntime*(1 + self%ncont) + self%npar
   end function unknowns

   !> How many intervals have their states saved at one time.
   pure integer function kept_intervals(self)
      class(options_t), intent(in) :: self

      kept_intervals = merge(1, self%ntime, self%info(info_reintegrate) == 1)
   end function kept_intervals

   !> The core's settings, with tolerances that go from rw(1..3) to rw(4) as `looseness` goes from 0 to 1.
   pure type(flow_settings_t) function settings(self, looseness)
      class(options_t), intent(in) :: self
      real(wp), intent(in) :: looseness
      real(wp) :: widening(3)

      widening = max(1.0_wp, self%rw(rw_loosest)/self%rw([rw_rtol, rw_rtol, rw_tolerance]))**looseness
      settings%rtol = self%rw(rw_rtol)*widening(1)
      settings%atol = self%rw(rw_atol)*widening(2)
      settings%tolerance = self%rw(rw_tolerance)*widening(3)
      settings%max_line_search = self%info(info_line_search)
      settings%max_iterations = self%info(info_iterations)
      settings%max_saved = self%info(info_saved)
      settings%interpolation = self%info(info_interpolation)
      settings%differences = self%info(info_differences) == 1
      settings%reintegrate = self%info(info_reintegrate) == 1
      settings%integrator = self%info(info_integrator)
      settings%optimiser = self%info(info_optimiser)
   end function settings

   !> The caller's name for an unknown, or with `suffix` for its bound; padded with blanks.
   pure function unknown_name(self, unknown, suffix) result(name)
      class(options_t), intent(in) :: self
      integer, intent(in) :: unknown
      character(len=*), intent(in) :: suffix
      character(len=48) :: name

      associate (i => unknown - self%ntime - 1)
         if (i < 0) then
            name = element("t"//suffix, [unknown])
         else if (i < self%ntime*self%ncont) then
            name = element("u"//suffix, [mod(i, self%ncont) + 1, i/self%ncont + 1])
         else
            name = element("p"//suffix, [i - self%ntime*self%ncont + 1])
         end if
      end associate
   end function unknown_name
end module dynowrap_guide_options
